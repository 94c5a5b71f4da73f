"""The demo and the paper's figures, behind the command line."""
