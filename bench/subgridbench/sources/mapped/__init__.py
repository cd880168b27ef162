"""Any netCDF, Zarr or npz source, through a YAML file of names and units."""
