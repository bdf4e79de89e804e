"""The command line. Only `running` imports the library, so that the help answers at once."""
