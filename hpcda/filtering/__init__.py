"""The filters and the smoother. Arrays only. Start reading at `methods.py`."""
