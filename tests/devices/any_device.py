"""`DEVICE` is this machine's GPU, or the simulated device if it has none."""

import torch

IS_REAL = torch.accelerator.is_available()
if IS_REAL:
    DEVICE = torch.device(torch.accelerator.current_accelerator().type, 0)
else:
    from tests.devices.guest_device import GUEST

    DEVICE = GUEST
