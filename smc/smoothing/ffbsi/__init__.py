"""Forward filtering, backward simulation (FFBSi)."""
