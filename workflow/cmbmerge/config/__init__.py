"""The configuration: typed models of every key, checked without reading any data."""

from cmbmerge.config.channels import ChannelSettings
from cmbmerge.config.loading import load_config, validate_config
from cmbmerge.config.run import Config

__all__ = ["ChannelSettings", "Config", "load_config", "validate_config"]
