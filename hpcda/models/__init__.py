"""The models that the filter can drive."""
