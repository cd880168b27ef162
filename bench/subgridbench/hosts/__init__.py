"""The global models that come with the package. They are plug-ins: nothing imports them by name."""
