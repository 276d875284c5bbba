"""EffectiveRegressor: plan a study."""
