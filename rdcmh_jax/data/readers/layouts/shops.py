"""Knows which column is which in the product exports of shops."""

from typing import NamedTuple

from rdcmh_jax.data.readers.tables.table import Table, sample


class Shop(NamedTuple):
    """Lists a shop's columns by their folded names.

    An export is known by its id, text and image, and the first of `labels` that is filled is used.
    """

    name: str
    id: str
    text: str
    image: str
    labels: tuple[str, ...]


SHOPS = (
    Shop("Shopify", "handle", "title", "imagesrc", ("type", "productcategory", "tags")),
    Shop("Shopify", "urlhandle", "title", "productimageurl", ("type", "productcategory", "tags")),
    Shop("WooCommerce", "id", "name", "images", ("categories", "tags")),
    Shop("Magento", "sku", "name", "baseimage", ("categories",)),
    Shop("Google Merchant Center", "id", "title", "imagelink", ("producttype", "googleproductcategory")),
)


def assign_shop_roles(table: Table) -> None:
    """Sets a table's roles if it has the columns of a known shop."""
    for shop in SHOPS:
        found = {role: table.named([getattr(shop, role)]) for role in ("id", "text", "image")}
        labels = [column for name in shop.labels for column in table.named([name])]
        if all(found.values()) and labels:
            filled = [column for column in labels if sample(table.columns[column])]
            found |= {"labels": filled} if filled else {}
            table.roles = {role: columns[0] for role, columns in found.items()}
            table.notes.append(f"The columns are those of a {shop.name} export.")
            return
