"""Edits of the gateway's config. The gateway restarts with the new one, and they cannot be undone."""

from typing import Annotated

import msgspec
from msgspec.structs import replace

from surefix._base import InputError
from surefix._feeds import Intake
from surefix._gateway.config import Config
from surefix._signals import receiver_key
from surefix_calibrator._setup.edits import Edit, checked_name
from surefix_calibrator._setup.journal import Journal, PageSettings
from surefix_calibrator._setup.progress import Progress


class ConfigEdit(Edit, frozen=True):
    """Changes the config, and perhaps the journal to match."""

    def configure(self, config: Config) -> Config:
        """Return `config` with this edit. Raises InputError."""
        raise NotImplementedError

    def apply(self, progress: Progress, time: float) -> Journal:
        return progress.journal


class SetHomeAssistant(ConfigEdit, frozen=True, tag="set_home_assistant"):
    """Turn Home Assistant discovery on or off."""

    is_on: bool

    def configure(self, config: Config) -> Config:
        return replace(config, home_assistant=self.is_on)


class SetHistory(ConfigEdit, frozen=True, tag="set_history"):
    """Set how many days of history are kept. With 0, none is kept."""

    days: Annotated[int, msgspec.Meta(ge=0, le=365)]

    def configure(self, config: Config) -> Config:
        return replace(config, history_days=self.days)


class NameDevice(ConfigEdit, frozen=True, tag="name_device"):
    """Publish the device that now goes by `device` under another name."""

    device: str
    name: str

    def configure(self, config: Config) -> Config:
        """Return the config with the new name as the device's alias. Raises InputError if the name is taken."""
        name = checked_name(self.name, "device")
        intake = Intake(config)
        device = checked_name(self.device, "device")
        aliased_ids = [one for one, alias in config.aliases.items() if alias == device]
        ids = aliased_ids or [intake.configured_name(device)]
        taken = {receiver_key(alias) for one, alias in config.aliases.items() if one not in ids}
        if receiver_key(name) in taken:
            raise InputError(f"Another device is already called {name}.")
        # `allow` and `reference_tags` may refer to the device by its old name, so they are updated too.
        allow = config.allow and tuple(name if one == device else one for one in config.allow)
        tags = {name if one == device else one: tag for one, tag in config.reference_tags.items()}
        return replace(config, aliases=config.aliases | dict.fromkeys(ids, name), allow=allow, reference_tags=tags)

    def apply(self, progress: Progress, time: float) -> Journal:
        """If the renamed device is the tag, change the tag's name in the journal too."""
        journal = progress.journal
        if receiver_key(journal.tag or "") != receiver_key(self.device):
            return journal
        return replace(journal, tag=checked_name(self.name, "device"))


class RenameReceiver(ConfigEdit, frozen=True, tag="rename_receiver"):
    """Treat the receiver that now sends as `id` as the one that was measured as `was`. No new walk is needed."""

    id: str
    was: str

    def configure(self, config: Config) -> Config:
        names = {checked_name(self.id, "receiver"): checked_name(self.was, "receiver")}
        return replace(config, receiver_aliases=config.receiver_aliases | names)


def noted(settings: PageSettings, before: Config, after: Config) -> PageSettings:
    """Return the page's settings with the change that an edit made to the config."""
    if after.home_assistant != before.home_assistant:
        settings = replace(settings, home_assistant=after.home_assistant)
    if after.history_days != before.history_days:
        settings = replace(settings, history_days=after.history_days)
    new_aliases = dict(after.aliases.items() - before.aliases.items())
    new_receiver_aliases = dict(after.receiver_aliases.items() - before.receiver_aliases.items())
    return replace(
        settings,
        aliases=settings.aliases | new_aliases,
        receiver_aliases=settings.receiver_aliases | new_receiver_aliases,
    )


def with_page_settings(config: Config, settings: PageSettings, saved: Config) -> Config:
    """Return the config from --config, with the settings that were made on the page added to it.

    Those settings would otherwise be lost at each start. A setting that the user has since removed from the folder's
    `saved` config is not added.
    """
    kept_aliases = dict(settings.aliases.items() & saved.aliases.items())
    kept_receiver_aliases = dict(settings.receiver_aliases.items() & saved.receiver_aliases.items())
    return replace(
        config,
        aliases=config.aliases | kept_aliases,
        receiver_aliases=config.receiver_aliases | kept_receiver_aliases,
        home_assistant=config.home_assistant or (settings.home_assistant and saved.home_assistant),
        history_days=config.history_days or (saved.history_days if settings.history_days else 0.0),
    )
