"""The `spsainfer` command: a study is a TOML description and one SQLite file beside it."""
