"""`python -m tcr_flows` is the `tcr` command."""

from tcr_flows.cli import main

if __name__ == "__main__":
    main()
