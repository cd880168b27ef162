format_version: 1
models: [seed-0, seed-1]
