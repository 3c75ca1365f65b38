"""`factorize`: fresh factorized layers in place of dense ones, to be trained from scratch."""

from tnlayers.compress._factorize._api import factorize
