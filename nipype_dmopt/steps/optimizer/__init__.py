"""DesignOptimizer over any set of candidates."""
