format_version: 1
name: traced
file: network.pt
