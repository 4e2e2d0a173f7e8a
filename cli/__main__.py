"""`python -m fairmeter.cli`."""

from fairmeter.cli import main

if __name__ == "__main__":
    main(prog_name="fairmeter")
