"""What people read: findings and their warnings, tables, and the look of plots."""
