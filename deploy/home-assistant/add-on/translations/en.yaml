configuration:
  feeds:
    name: Receivers
    description: The systems whose receivers are read. Set-up adds any other on which it hears your tag.
  allow:
    name: Devices to track
    description: Their names or addresses. If there are none, everything is tracked, thermometers and televisions too.
  aliases:
    name: Names
    description: A name for each device that would otherwise go by its address.
  expire_after:
    name: Away after
    description: The seconds of silence after which a device has left.
  history_days:
    name: Days of history
    description: How long to remember who was in which room. 0 keeps no history.
