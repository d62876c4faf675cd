"""The Prefect flows, and the command line that triggers them."""

from tcr_flows.environment import keep_private

# A Prefect worker imports a flow without passing through the command line.
keep_private()
