"""Hosts: SSH, the agent, probing, staging and supervision."""
