"""`python -m pyprob_like` is the command line."""

from pyprob_like.cli import main

if __name__ == "__main__":
    main()
