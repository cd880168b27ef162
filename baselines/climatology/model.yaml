format_version: 1
name: climatology
description: The training mean profile.
sizes: {quick: {}, paper: {}}
