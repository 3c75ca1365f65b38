"""Finding the models and reading the files that the command line is given."""
