"""What a file says about where and when its entries lie: coordinates, dates, units and maps."""
