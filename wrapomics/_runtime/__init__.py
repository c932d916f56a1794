"""What every layer shares: warnings, argument checks, threads and the memory guard."""
