"""Files on disk: text in any Unicode form, atomic writes, TOML and versioned JSON."""
