"""Accidents that leave a file readable but wrong."""
