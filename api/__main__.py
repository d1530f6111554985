"""`python -m fedlsq`."""

from fedlsq.orchestrator.cli import main

if __name__ == "__main__":
    main()
