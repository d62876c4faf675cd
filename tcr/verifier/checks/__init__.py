"""Holds each table of a certificate to the verifier's own figures."""
