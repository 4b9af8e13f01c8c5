"""What every layer uses: errors, sizes, devices, arithmetic on arrays, and the kernel's loader."""
