"""What every step needs: errors, limits, options, numbers and names."""
