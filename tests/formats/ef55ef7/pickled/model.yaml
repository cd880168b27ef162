format_version: 1
name: pickled
file: network.pickled
