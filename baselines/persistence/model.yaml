format_version: 1
name: persistence
description: >-
  Nothing is fitted. Each tendency is the mean of its earlier values among the inputs, and any other
  target is its training mean.
# The inputs must arrive whole, because they are copied.
normalisation: {input_floor: 0, input_clip: null}
sizes: {quick: {}, paper: {}}
