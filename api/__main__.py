"""`python -m fedlsq`."""

from fedlsq.orchestrator.cli.main import main

if __name__ == "__main__":
    main()
