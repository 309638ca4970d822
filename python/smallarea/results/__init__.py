"""What a fit returns: estimates, parameters and diagnostics."""
