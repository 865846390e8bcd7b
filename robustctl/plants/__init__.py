"""The machine as the user describes it, and its matrices at any values of its parameters. `verify` trusts this."""
