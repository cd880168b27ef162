format_version: 1
name: linear
description: Ridge regression in closed form, with each target's penalty chosen on val.
training: {method: ridge}
sizes: {quick: {}, paper: {}}
