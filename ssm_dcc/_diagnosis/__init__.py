"""After a rejection: score tests on the smoothed noise, which tell a fault in PX from one in PY."""
