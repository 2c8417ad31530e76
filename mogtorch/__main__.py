"""`python -m mogtorch` is the `mogtorch` command."""

from mogtorch.cli.app import main

if __name__ == "__main__":
    main()
