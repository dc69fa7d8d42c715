"""Downloads: GenCast's official files, and frames of ERA5."""
