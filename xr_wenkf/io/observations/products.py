"""Observation products as they are downloaded, turned into plain CF tables."""

import xarray as xr

from xr_wenkf.io.observations import argo, ghrsst

_PRODUCTS = argo, ghrsst


def is_product(table: xr.Dataset) -> bool:
    """Whether a table is a known product as it was downloaded."""
    return any(product.recognises(table) for product in _PRODUCTS)


def as_plain(table: xr.Dataset) -> xr.Dataset:
    """The table of a known product, with its rules as CF attributes. Any other is left as it is."""
    for product in _PRODUCTS:
        if product.recognises(table):
            return product.as_plain(table)
    return table
