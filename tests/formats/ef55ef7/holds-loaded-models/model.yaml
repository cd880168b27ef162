format_version: 1
name: holds-loaded-models
file: network.pickled
