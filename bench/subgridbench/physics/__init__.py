"""Constants, thermodynamics and vertical coordinates, as pure functions of tensors."""
