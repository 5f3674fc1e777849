"""Control of plans and of units that failed: releases, repair notes, concessions and a unit's standing."""
