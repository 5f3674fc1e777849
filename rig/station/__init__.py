"""The operator station: a web application that runs units on one bench and shows their records."""
