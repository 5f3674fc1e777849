"""The command line's subcommands. Each module registers its own and imports heavy code only to run."""
