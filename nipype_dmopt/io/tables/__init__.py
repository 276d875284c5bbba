"""Text tables: any table, events and confounds."""
