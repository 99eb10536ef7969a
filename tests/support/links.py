"""The links that objectives are tested on."""

LINKS = {"downlink": {}, "uplink": {"link": "uplink"}, "full power": {"link": "uplink", "power_control": False}}
