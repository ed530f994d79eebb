"""The near surface on land: first breaks, weathering, and surface and guided waves."""
