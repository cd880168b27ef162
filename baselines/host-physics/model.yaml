format_version: 1
name: host-physics
description: >-
  The coarse host's own physics, which a learned scheme has to beat. Nothing is fitted. It returns the
  targets that the host computed, and zero for those that the host has no scheme for.
# The inputs must arrive whole, because they are copied.
normalisation: {input_floor: 0, input_clip: null}
sizes: {quick: {}, paper: {}}
