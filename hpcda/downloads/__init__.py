"""Downloads: GenCast's official files, frames of ERA5, IFS and GFS, and real observations."""
