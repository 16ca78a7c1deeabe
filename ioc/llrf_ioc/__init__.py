"""What operators see: Channel Access, pvAccess, displays and the page, all fed by the engine."""
