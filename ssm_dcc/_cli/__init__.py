"""The command line. It imports the library late, so that the help answers at once."""
