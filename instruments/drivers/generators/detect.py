"""Opening whichever supported generator answers at an address."""

from instruments.drivers.generators import keysight, rigol, siglent
from instruments.drivers.generators.scpi_generator import ScpiGenerator
from instruments.drivers.visa.link import VisaLink
from instruments.drivers.visa.scpi import ScpiSession
from instruments.phrases import say
from instruments.roles import Generator


def open_generator(
    address: str, *, timeout_s: float = 2.0, command_delay_s: float = 0.0, visa_library: str = "@py"
) -> Generator:
    """Choose the driver from `*IDN?`, reset the generator and confirm that its outputs are off."""
    session = ScpiSession(VisaLink(address, timeout_s, visa_library), command_delay_s)
    try:
        identity = session.identify()
        generator: ScpiGenerator
        if identity.model in keysight.MODELS:
            generator = keysight.Keysight(session, identity)
        elif identity.model in rigol.MODELS:
            generator = rigol.Rigol(session, identity)
        elif identity.model in siglent.MODELS:
            generator = siglent.Siglent(session, identity)
        else:
            raise session.failure(
                say(
                    "is a {maker} {model}, for which there is no driver. Use a Keysight {models}, a Rigol "
                    "{models2} or a Siglent {models3}, or name a driver of your own in generator.driver.",
                    maker=identity.maker,
                    model=identity.model,
                    models=", ".join(keysight.MODELS),
                    models2=", ".join(rigol.MODELS),
                    models3=", ".join(siglent.MODELS),
                )
            )
        generator.reset()
    except BaseException:
        session.drop()
        raise
    return generator
