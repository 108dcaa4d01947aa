"""What Home Assistant is told: discovery, and steady states for automations. It has no I/O."""

from surefix._gateway.home_assistant.bridge import HomeAssistant

__all__ = ["HomeAssistant"]
