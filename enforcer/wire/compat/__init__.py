"""Reading what earlier format versions wrote, and upgrading from them."""
