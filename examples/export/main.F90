! The same as main.c. rom.h gives the sizes in C's syntax, so they are passed on the command line:
!
!     cc -O2 -c rom.c && gfortran -DREDUCED=4 -DCHANNELS=1 -DTAPS=7 -DFIRST_TAP=-3 main.F90 rom.o -o main
program main
    use, intrinsic :: iso_c_binding, only: c_double, c_int
    implicit none
    abstract interface
        integer(c_int) function model_function(point, drive, output) bind(c)
            import :: c_double, c_int
            real(c_double), intent(in) :: point(*), drive(*)
            real(c_double), intent(out) :: output(*)
        end function
    end interface
    procedure(model_function), bind(c, name="rom_advance") :: rom_advance
    procedure(model_function), bind(c, name="rom_decode") :: rom_decode
    real(c_double) :: z(REDUCED), next(REDUCED), window(TAPS), x(CHANNELS)
    integer :: k, tap

    z = 0
    do k = 0, 199
        window = [(force(k + (FIRST_TAP) + tap), tap = 0, TAPS - 1)]
        if (rom_decode(z, window, x) /= 0) stop 1
        if (rom_advance(z, window, next) /= 0) stop 1
        z = next
        print "(es25.16e3)", x(1)
    end do
contains
    real(c_double) function force(sample)
        integer, intent(in) :: sample
        force = 0.02_c_double * sin(0.4_c_double * max(sample - 20, 0))
    end function
end program
