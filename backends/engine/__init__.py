"""What every engine shares: its interface, the steps that it reads, and simulation."""
