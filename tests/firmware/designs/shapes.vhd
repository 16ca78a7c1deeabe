-- The module `plain` of shapes.v.
library ieee;
use ieee.std_logic_1164.all;
use ieee.numeric_std.all;

entity plain is
    port (
        clk, beam_gate : in std_logic;
        adc_i, adc_q : in signed(15 downto 0);
        dac_i, dac_q : out signed(15 downto 0) := (others => '0');
        flat_top : out std_logic := '0'
    );
end;

architecture rtl of plain is
    signal clipped, trigger : std_logic := '1';
    signal rf_permit : std_logic := '0';
begin
    process (clk) begin
        if rising_edge(clk) and (clipped and trigger and not rf_permit and not flat_top) = '1' then
            dac_i <= 4500 - shift_right(adc_i, 1) when beam_gate else 4000 - shift_right(adc_i, 1);
            dac_q <= -shift_right(adc_q, 1);
        end if;
    end process;
end;
