"""Plots, the HTML report and exports. Heavy libraries load only with the modules that use them."""
